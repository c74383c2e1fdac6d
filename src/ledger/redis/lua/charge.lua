-- Charges every key or none: the twin of `Charge::evaluate` and `Charge::spend` in src/ledger/charge.rs.
-- Replies with the time, the decision and each counter as it was found.
--
-- ARGV has one packed string for each key, written by `Scripts::charge`. Three positions in a row are
-- requests, upload and download, and are read as NAME + kind, with kind from 1 to 3.
--   1 GCRA   2 PERIOD   3-5 CAPACITY   6-8 COST   9 PACED   10 SHADOW   11 MAX_SLOTS   12 DRY_RUN
--   13-15 CEILING   16 SLOT_ID
local COST, PACED, SHADOW, MAX_SLOTS, DRY_RUN, CEILING, SLOT_ID = 5, 9, 10, 11, 12, 12, 16

local admitted, found, pending = 1, '', {}
for index = 1, #KEYS do
  local counter = load(KEYS[index])
  if not counter then return redis.error_reply(FOREIGN .. KEYS[index]) end
  found = found .. describe(counter)
  local args = { struct.unpack('<dddddddddddddddc8', ARGV[index]) }
  advance(counter, args)

  local fits, forgiven = args[MAX_SLOTS] < 0 or #counter[SLOTS] / SLOT_SIZE < args[MAX_SLOTS], false
  for kind = 1, 3 do
    local capacity, cost = args[CAPACITY + kind], args[COST + kind]
    if capacity > 0 and (kind == 1 or args[PACED] == 0) then
      local full = ZERO + capacity + counter[REFILLED + kind]
      if args[GCRA] == 1 and counter[USED + kind] > full then
        local allowed = ZERO + math.max(capacity, args[CEILING + kind]) + counter[REFILLED + kind]
        if counter[USED + kind] > allowed then counter[USED + kind], forgiven = allowed, true end
      end
      if cost > 0 and (cost > capacity or counter[USED + kind] > full - cost) then fits = false end
    end
  end
  if not fits and args[SHADOW] == 0 then admitted = 0 end
  if args[DRY_RUN] == 0 then pending[index] = { counter, args, fits, forgiven } end
end

for index = 1, #pending do
  local counter, args, fits, forgiven = unpack(pending[index])
  if fits and admitted == 1 then
    for kind = 1, 3 do
      local cost = args[COST + kind]
      if args[GCRA] == 0 then
        counter[USED + kind] = math.min(counter[USED + kind] + cost, ZERO + MAX)
      elseif args[CAPACITY + kind] > 0 then
        counter[USED + kind] = math.min(counter[USED + kind] + math.min(cost, MAX), MAX)
      end
    end
    if args[MAX_SLOTS] >= 0 then
      counter[SLOTS] = counter[SLOTS] .. args[SLOT_ID] .. struct.pack('<d', now + SLOT_LEASE)
    end
    save(KEYS[index], counter, args)
  elseif forgiven then
    save(KEYS[index], counter, args)
  end
end
return struct.pack('<dd', now, admitted) .. found
