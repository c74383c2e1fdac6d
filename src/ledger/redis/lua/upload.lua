-- The parts of the multipart upload in KEYS[1], as docs/formats.md lays them out. The twin of uploads/parts.rs.
local HEAD, HEAD_SIZE = '<BBc8dH', 20
local HOLD, HOLD_SIZE = '<c8Hd', 18
local PART, PART_SIZE = '<Hd', 10
local MIXED = string.rep('\0', 8)
local SMALLEST_PART, DAY_IN_MS = 5 * 2 ^ 20, 86400000

-- Returns nil if the key holds something else.
local function load_upload(spelling)
  local value = redis.pcall('GET', KEYS[1])
  if not value or value == '' then return { accepted = 0, spelling = spelling, sum = 0, holds = '', parts = '' } end
  if type(value) == 'table' and not string.find(value.err, 'WRONGTYPE', 1, true) then error(value) end
  if type(value) == 'table' or #value < HEAD_SIZE then return nil end
  local version, accepted, spelt, sum, holds = struct.unpack(HEAD, value)
  local parts_at = HEAD_SIZE + holds * HOLD_SIZE
  if version ~= 1 or parts_at > #value or (#value - parts_at) % PART_SIZE ~= 0 then return nil end
  return {
    accepted = accepted, spelling = spelt, sum = sum,
    holds = string.sub(value, HEAD_SIZE + 1, parts_at), parts = string.sub(value, parts_at + 1),
  }
end

local function foreign() return redis.error_reply('NOTACOUNTER ' .. KEYS[1]) end

-- Returns the offset in `upload.parts` where this part is or belongs, and its counted size, or 0 if it is absent.
local function find_part(upload, part)
  local low, high = 0, #upload.parts / PART_SIZE
  while low < high do
    local middle = math.floor((low + high) / 2)
    local number, size = struct.unpack(PART, upload.parts, middle * PART_SIZE + 1)
    if number == part then return middle * PART_SIZE, size end
    if number < part then low = middle + 1 else high = middle end
  end
  return low * PART_SIZE, 0
end

local function largest(upload, part)
  local _, most = find_part(upload, part)
  for at = 1, #upload.holds, HOLD_SIZE do
    local _, number, size = struct.unpack(HOLD, upload.holds, at)
    if number == part and size > most then most = size end
  end
  return most
end

-- Returns whether the attempt had a hold.
local function remove_hold(upload, attempt)
  for at = 1, #upload.holds, HOLD_SIZE do
    if string.sub(upload.holds, at, at + 7) == attempt then
      upload.holds = string.sub(upload.holds, 1, at - 1) .. string.sub(upload.holds, at + HOLD_SIZE)
      return true
    end
  end
  return false
end

local function store_upload(upload, spelling)
  if upload.holds == '' and upload.parts == '' then return redis.call('DEL', KEYS[1]) end
  if spelling ~= upload.spelling then spelling = MIXED end
  local head = struct.pack(HEAD, 1, upload.accepted, spelling, upload.sum, #upload.holds / HOLD_SIZE)
  local days = (upload.accepted == 1 or upload.sum >= SMALLEST_PART) and 30 or 1
  redis.call('SET', KEYS[1], head .. upload.holds .. upload.parts, 'PX', string.format('%.0f', days * DAY_IN_MS))
end
