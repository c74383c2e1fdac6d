-- Charges every key or none: the twin of `Charge::evaluate` and `Charge::spend` in src/ledger/charge.rs.
-- Replies with the time, the decision and each counter as it was found.
--
-- ARGV has one packed string for each key, written by `Scripts::charge`. Three positions in a row are
-- requests, upload and download, and are read as NAME + kind, with kind from 1 to 3.
--   1-7 the limits   8-10 AMOUNT   11 PACED   12 SHADOW   13 MAX_SLOTS   14 DRY_RUN   15-17 MOST_KEPT
--   18 MAX_DELAY   19 SLOT_ID
local PACED, SHADOW, MAX_SLOTS, DRY_RUN, MOST_KEPT, MAX_DELAY, SLOT_ID = 11, 12, 13, 14, 14, 18, 19

local admitted, found, pending = 1, '', {}
for index = 1, #KEYS do
  local counter = load(KEYS[index])
  if not counter then return redis.error_reply(FOREIGN .. KEYS[index]) end
  found = found .. describe(counter)
  local args = { struct.unpack('<ddddddddddddddddddc8', ARGV[index]) }
  local rates_changed, forgiven = advance(counter, args, now), false

  local fits = args[MAX_SLOTS] < 0 or #counter[SLOTS] / RECORD < args[MAX_SLOTS]
  for kind = 1, 3 do
    local capacity, cost = args[CAPACITY + kind], args[AMOUNT + kind]
    if capacity > 0 and (kind == 1 or args[PACED] == 0) then
      local full = ZERO + capacity + counter[REFILLED + kind]
      if args[GCRA] == 1 and counter[USED + kind] > full then
        local allowed = ZERO + args[MOST_KEPT + kind] + counter[REFILLED + kind]
        if counter[USED + kind] > allowed then counter[USED + kind], forgiven = allowed, true end
        -- What a higher tier has spent goes on refilling at that tier's rate.
        rates_changed = false
      end
      local used = counter[USED + kind]
      if kind == 1 and args[MAX_DELAY] > 0 then
        local elapsed = math.max(now + args[MAX_DELAY] - counter[SINCE + kind], 0.0)
        local left, _, refilled = drain(used, elapsed, capacity, args[PERIOD])
        used, full = left, ZERO + capacity + refilled
      end
      if cost > 0 and (cost > capacity or used > full - cost) then fits = false end
    end
  end
  if not fits and args[SHADOW] == 0 then admitted = 0 end
  if args[DRY_RUN] == 0 then pending[index] = { counter, args, fits, forgiven or rates_changed } end
end

for index = 1, #pending do
  local counter, args, fits, adjusted = unpack(pending[index], 1, 4)
  local spends = fits and admitted == 1
  if spends and args[MAX_SLOTS] >= 0 then
    counter[SLOTS] = counter[SLOTS] .. args[SLOT_ID] .. struct.pack('<d', now + SLOT_LEASE)
  end
  if spends or adjusted then save(KEYS[index], counter, args, spends) end
end
return struct.pack('<dd', now, admitted) .. found
