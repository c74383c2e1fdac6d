-- The tiers that the API has put clients in: see docs/formats.md. KEYS[1] is the version, and KEYS[2] the hash.
-- A version is the number of a change and a random id, which tells it from one that a failover has lost.
--
-- ARGV[1] is packed, by `Scripts::assignments`: the action, and two numbers. ARGV[2] is a client and a tier, or a
-- cursor. The reply is the time, an outcome, a version, a cursor, and then assignments.
local ASSIGN, CHANGES, SCAN, DROP_LAPSED = 1, 2, 3, 4
local DONE, MORE, UNKNOWN_VERSION, TOO_MANY = 0, 1, 2, 3
local LOG_LENGTH, PAGE, MOST_CLIENTS = 4096, 512, 2000000
local NO_VERSION = struct.pack('<dd', 0, 0)

local action, first, second = struct.unpack('<ddd', ARGV[1])
local version = redis.call('GET', KEYS[1]) or NO_VERSION
local latest = struct.unpack('<d', version)
local found = {}

local function log_field(number)
  return string.format('#%d', number % LOG_LENGTH)
end

-- A value is when the assignment lapses, and the tier. An empty tier says that there is none.
local function add(client, value)
  value = value or struct.pack('<d', 0)
  found[#found + 1] = struct.pack('<dd', #client, #value - 8) .. client .. value
end

local function reply(outcome, reached, cursor)
  return struct.pack('<dd', now, outcome) .. reached .. struct.pack('<d', #cursor) .. cursor .. table.concat(found)
end

-- ASSIGN: `first` is how long the assignment lasts, or 0 for ever, and `second` is the id of this change.
if action == ASSIGN then
  local client, tier = string.match(ARGV[2], '^(%S+) (.*)$')
  local value = tier ~= '' and struct.pack('<d', first > 0 and now + first or 2 ^ 53 - 1) .. tier
  if not value then
    redis.call('HDEL', KEYS[2], client)
  elseif redis.call('HLEN', KEYS[2]) >= MOST_CLIENTS + LOG_LENGTH and not redis.call('HGET', KEYS[2], client) then
    return reply(TOO_MANY, version, '')
  else
    redis.call('HSET', KEYS[2], client, value)
  end
  version = struct.pack('<dd', latest + 1, second)
  redis.call('HSET', KEYS[2], log_field(latest + 1), version .. client)
  redis.call('SET', KEYS[1], version)
  add(client, value)
  return reply(DONE, version, '')
end

-- CHANGES: replies with the changes since the version (`first`, `second`). Without any, the hash is not read.
if action == CHANGES then
  local reached = struct.pack('<dd', first, second)
  if reached == version then return reply(DONE, version, '') end
  if first >= latest or string.sub(redis.call('HGET', KEYS[2], log_field(first)) or '', 1, 16) ~= reached then
    return reply(UNKNOWN_VERSION, version, '')
  end
  for number = first + 1, math.min(first + PAGE, latest) do
    local change = redis.call('HGET', KEYS[2], log_field(number))
    if not change then return reply(UNKNOWN_VERSION, version, '') end
    local client = string.sub(change, 17)
    add(client, redis.call('HGET', KEYS[2], client))
    reached = string.sub(change, 1, 16)
  end
  return reply(reached == version and DONE or MORE, reached, '')
end

if action == SCAN then
  if latest == 0 then return reply(DONE, version, '') end
  local cursor, fields = unpack(redis.call('HSCAN', KEYS[2], ARGV[2], 'COUNT', PAGE))
  for index = 1, #fields, 2 do
    if string.sub(fields[index], 1, 1) ~= '#' then add(fields[index], fields[index + 1]) end
  end
  return reply(cursor == '0' and DONE or MORE, version, cursor)
end

-- DROP_LAPSED: every instance expires assignments by itself, so these deletions are not logged as changes.
if action == DROP_LAPSED then
  for client in string.gmatch(ARGV[2], '%S+') do
    local value = redis.call('HGET', KEYS[2], client)
    if value and struct.unpack('<d', value) <= now then redis.call('HDEL', KEYS[2], client) end
  end
  return reply(DONE, version, '')
end
