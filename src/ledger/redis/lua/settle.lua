-- Refunds to one key and releases a slot: the twin of `Settlement::apply` in src/ledger/charge.rs.
-- Replies like a charge, with the counter as it was before the refund.
--
-- ARGV[1] is one packed string, written by `Scripts::settle` and read as in charge.lua:
--   1 GCRA   2 PERIOD   3-5 CAPACITY   6-8 REFUND   9-11 RECEIPT_SINCE   12-14 CHARGED_AT   15 SLOT_ID
local REFUND, RECEIPT_SINCE, CHARGED_AT, SLOT_ID = 5, 8, 11, 15

-- The refill between two times after an anchor. Inexact only above MAX, where it outweighs any refund.
local function refill_between(from, to, capacity, period)
  if to <= from then return 0 end
  local from_rest, to_rest = fmod(from, period), fmod(to, period)
  local periods = ((to - to_rest) - (from - from_rest)) / period
  local before, after = scale(from_rest, capacity, period), scale(to_rest, capacity, period)
  if periods == 0 then return after - before end
  return (periods - 1) * capacity + (capacity - before) + after
end

local counter = load(KEYS[1])
if not counter then return redis.error_reply(FOREIGN .. KEYS[1]) end
local args = { struct.unpack('<ddddddddddddddc8', ARGV[1]) }

local slots = counter[SLOTS]
local at = string.find(slots, args[SLOT_ID], 1, true)
while at and at % SLOT_SIZE ~= 1 do
  at = string.find(slots, args[SLOT_ID], at + 1, true)
end
if at then counter[SLOTS] = string.sub(slots, 1, at - 1) .. string.sub(slots, at + SLOT_SIZE) end

local found = describe(counter)
-- The args may be from before a reload, so they only decide the amount. Anchors and expiry stay as stored.
local current, spent = { unpack(counter) }, false
advance(current, args)
for kind = 1, 3 do
  local capacity, period, anchor = args[CAPACITY + kind], args[PERIOD], args[RECEIPT_SINCE + kind]
  local moved, owed = current[SINCE + kind] - anchor, 0
  if args[GCRA] == 0 or capacity == 0 then
    if moved == 0 then owed = args[REFUND + kind] end
  elseif moved >= 0 and fmod(moved, period) == 0 then
    local refilled = refill_between(math.max(args[CHARGED_AT + kind] - anchor, 0), now - anchor, capacity, period)
    owed = math.max(args[REFUND + kind] - refilled, 0)
  end
  local returned = current[USED + kind] - math.max(current[USED + kind] - owed, ZERO + current[REFILLED + kind])
  counter[USED + kind] = counter[USED + kind] - returned
  spent = spent or counter[USED + kind] > ZERO
end
if not spent then counter[KEEP_UNTIL] = 0 end
store(KEYS[1], counter)
return struct.pack('<dd', now, 1) .. found
