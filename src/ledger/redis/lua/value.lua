-- Reads and writes the value of one key. Expects `now` (Unix microseconds) and `ttl_margin` (milliseconds).
--
-- All scripts must run on Lua 5.1, which Redis and Valkey have, and on Dragonfly's 5.4. So numbers are kept as doubles,
-- exact from -2^53 to 2^53. A GCRA meter's `used` can reach twice the largest quota, so amounts are stored with MAX
-- subtracted, and ZERO means that nothing is spent.
local MAX = 2 ^ 53 - 1
local ZERO = -MAX
local DAY = 86400e6
-- How a counter's value begins: the version, until when it counts, three amounts and three times.
local HEAD, HEAD_SIZE = '<Bddddddd', 57

-- Returns false if there is no such key. A key of another type reads as '', a value that no counter has.
local function read(key)
  local value = redis.pcall('GET', key)
  if type(value) ~= 'table' then return value end
  if not string.find(value.err, 'WRONGTYPE', 1, true) then error(value) end
  return ''
end

-- Sets the value and its TTL in one command. Without a value the key is deleted.
local function write(key, value, expiry)
  if value then
    redis.call('SET', key, value, 'PX', string.format('%d', math.ceil((expiry - now) / 1000) + ttl_margin))
  else
    redis.call('DEL', key)
  end
end

