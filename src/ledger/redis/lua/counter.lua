-- A counter's value as a table, and back.

-- A counter is a flat table. USED, SINCE and REFILLED take a kind: 1 requests, 2 upload, 3 download.
-- REFILLED is never stored: it is the GCRA refill from SINCE to now. REFILL and GRANT are sections, unpacked.
local VERSION, KEEP_UNTIL, USED, SINCE, SLOTS, REFILLED, SECTIONS, REFILL, GRANT = 1, 2, 2, 5, 9, 9, 13, 14, 15
-- Records follow the head: sections, then slots. A slot is an 8-byte id and the time it lapses, the first
-- to lapse first. Numbers in sections are negated, so that a reader of format 1 takes them for lapsed slots.
local RECORD, SLOT_LEASE = 16, 12000000
-- The types of section. HISTORY takes a kind.
local REFILL_SECTION, HISTORY, WRITTEN_BACK, GRANT_SECTION = 1, 1, 5, 6
-- A grant is an amount of each kind, and the time when it lapses.
local LAPSES = 4
-- The refill section, which only a GCRA counter has, as `Refill` in src/ledger/memory/entry/mod.rs. RATE, BEGAN and
-- DRAINED take a kind. A twelfth number pads the section to whole records.
local RATE, BEGAN, DRAINED, RATE_PERIOD, WRITTEN_AT, REFILL_FORMAT = 0, 3, 6, 10, 11, '<dddddddddddd'

local function load_refill(section)
  if #section ~= 6 * RECORD then return nil end
  local refill = { struct.unpack(REFILL_FORMAT, section) }
  for index = 1, WRITTEN_AT do
    local number = -refill[index]
    if not (number >= 0 and number <= MAX) then return nil end
    refill[index] = number
  end
  return refill[RATE_PERIOD] >= 1 and refill[RATE_PERIOD] < 2 ^ 50 and refill
end

local function load_grant(section)
  if #section ~= 2 * RECORD then return nil end
  local grant = { struct.unpack('<dddd', section) }
  for index = 1, LAPSES do
    grant[index] = -grant[index]
    if not (grant[index] >= 0 and grant[index] <= MAX) then return nil end
  end
  return grant
end

local function set_grant(counter, grant)
  counter[GRANT], counter[SECTIONS] = grant, counter[SECTIONS] or {}
  counter[SECTIONS][GRANT_SECTION] = grant and struct.pack('<dddd', -grant[1], -grant[2], 0, -grant[LAPSES]) or nil
end

-- Returns nil for a value that we did not write.
local function decode(value)
  if not value then
    return { 1, 0, ZERO, ZERO, ZERO, 0, 0, 0, '', 0, 0, 0, false, false, false }
  elseif #value < HEAD_SIZE or (#value - HEAD_SIZE) % RECORD ~= 0 then
    return nil
  end

  local version, keep_until, used1, used2, used3, since1, since2, since3 = struct.unpack(HEAD, value)
  local counter = { version, keep_until, used1, used2, used3, since1, since2, since3, '', 0, 0, 0, false, false, false }
  if counter[VERSION] ~= 1 then return nil end
  local live = now < keep_until
  for kind = 1, 3 do
    local used, since = counter[USED + kind], counter[SINCE + kind]
    if not (used >= ZERO and used <= MAX and since >= 0 and since <= MAX) then return nil end
    if not live then counter[USED + kind], counter[SINCE + kind] = ZERO, 0 end
  end

  local at = HEAD_SIZE + 1
  while at < #value do
    local first, second, body = struct.unpack('<dd', value, at)
    if now < second then
      counter[SLOTS] = string.sub(value, at)
      break
    end
    at = body
    if second < 0 then
      at = body - second * RECORD
      if not (first < 0 and second % 1 == 0 and at <= #value + 1) then return nil end
      if live then
        counter[SECTIONS] = counter[SECTIONS] or {}
        counter[SECTIONS][-first] = string.sub(value, body, at - 1)
      end
    end
  end
  if counter[SECTIONS] and counter[SECTIONS][REFILL_SECTION] then
    counter[REFILL] = load_refill(counter[SECTIONS][REFILL_SECTION])
    if not counter[REFILL] then return nil end
  end
  if counter[SECTIONS] and counter[SECTIONS][GRANT_SECTION] then
    counter[GRANT] = load_grant(counter[SECTIONS][GRANT_SECTION])
    if not counter[GRANT] then return nil end
  end
  return counter
end

-- Returns what `write` takes: the value, or false if nothing is left, and its expiry. Sections of any type are kept.
local function encode(counter)
  local slots, last = counter[SLOTS], counter[KEEP_UNTIL]
  local value = struct.pack(HEAD, unpack(counter, 1, SINCE + 3))
  if counter[SECTIONS] and last > now then
    for section_type, body in pairs(counter[SECTIONS]) do
      value = value .. struct.pack('<dd', -section_type, -#body / RECORD) .. body
    end
  end
  if slots ~= '' then
    last = math.max(last, (struct.unpack('<d', slots, #slots - 7)))
  end
  return last > now and value .. slots, math.min(last, MAX)
end

-- For the reply, read by `Numbers::counter`: the number of slots with any `other_slots`, which sections
-- follow, the meters, and the sections of the refill and the grant.
local function describe(counter, other_slots)
  local refill, grant, slots = counter[REFILL], counter[GRANT], #counter[SLOTS] / RECORD + (other_slots or 0)
  local text = struct.pack('<dddddddd', slots, (refill and 1 or 0) + (grant and 2 or 0), unpack(counter, USED + 1, SINCE + 3))
  if refill then text = text .. counter[SECTIONS][REFILL_SECTION] end
  return grant and text .. counter[SECTIONS][GRANT_SECTION] or text
end

local FOREIGN = 'NOTACOUNTER '
