-- Refunds to one key and releases a slot: the twin of `Entry::refund` in src/ledger/memory/entry/mod.rs and of
-- `Receipt::redeem`. Replies with the time, 1, the counter after the refund and the three amounts returned.
--
-- ARGV[1] is one packed string, written by `Scripts::settle` and read as in args.lua:
--   1-8 the limits   9-11 AMOUNT   12-14 RECEIPT_BEGAN   15-17 FIRST   18-20 LAST   21-23 UNREFILLED   24 SLOT_ID
local RECEIPT_BEGAN, FIRST, LAST, UNREFILLED, SLOT_ID = 11, 14, 17, 20, 24

-- The twin of `History::remove`.
local function remove(sections, kind, first, amount, position_now)
  local history, entries, level, previous = sections[HISTORY + kind], {}, 0, 0
  if not history then return 0 end
  for at = 1, #history, RECORD do
    local position, charged = struct.unpack('<dd', history, at)
    position, charged = -position, -charged
    if position >= first then
      local taken = math.min(amount, charged)
      amount, charged = amount - taken, charged - taken
      level, previous = math.min(math.max(level - (position - previous), 0) + charged, MAX), position
    end
    entries[#entries + 1] = struct.pack('<dd', -position, -charged)
  end
  sections[HISTORY + kind] = table.concat(entries)
  return math.max(level - math.max(position_now - previous, 0), 0)
end

local counter = decode(read(KEYS[1]))
if not counter then return redis.error_reply(FOREIGN .. KEYS[1]) end
local args = { struct.unpack('<dddddddddddddddddddddddc8', ARGV[1]) }

local slots = counter[SLOTS]
local at = string.find(slots, args[SLOT_ID], 1, true)
while at and at % RECORD ~= 1 do
  at = string.find(slots, args[SLOT_ID], at + 1, true)
end
if at then counter[SLOTS] = string.sub(slots, 1, at - 1) .. string.sub(slots, at + RECORD) end

-- The refund is worked out on a copy that is brought up to date. The stored anchors and expiry stay.
local current = { unpack(counter) }
current[SECTIONS], current[REFILL] = {}, counter[REFILL] and { unpack(counter[REFILL]) }
if not current[REFILL] and args[GCRA] == 1 then assume_rates(current, args) end
local refill, returned, spent = current[REFILL], { 0, 0, 0 }, false
for kind = 1, 3 do
  local amount = args[AMOUNT + kind]
  if amount > 0 and refill then advance_meter(current, kind, now) end
  if amount > 0 and args[RECEIPT_BEGAN + kind] == (refill and refill[BEGAN + kind] or current[SINCE + kind]) then
    local used, empty = current[USED + kind], ZERO + current[REFILLED + kind]
    local left = math.max(used - amount, empty)
    if refill then
      local position = refill[DRAINED + kind] + current[REFILLED + kind]
      local at_least = math.min(amount, args[UNREFILLED + kind]) - math.max(position - args[LAST + kind], 0)
      local later_charges = counter[REFILL] and empty + remove(counter[SECTIONS], kind, args[FIRST + kind], amount, position)
      left = math.min(math.max(left, later_charges or used), math.max(used - math.max(at_least, 0), empty))
    end
    returned[kind] = used - left
    counter[USED + kind] = counter[USED + kind] - returned[kind]
  end
  spent = spent or counter[USED + kind] > ZERO
end
if not spent and not counter[GRANT] then
  counter[KEEP_UNTIL], counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3], counter[REFILL] = 0, 0, 0, 0, false
end
write(KEYS[1], encode(counter))
return struct.pack('<dd', now, 1) .. describe(counter) .. struct.pack('<ddd', unpack(returned))
