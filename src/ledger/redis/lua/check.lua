-- A charge on any counter: the twin of `Charge::evaluate` and `Charge::spend` in src/ledger/charge.rs.

-- The twin of `Usage::most_kept`.
local function most_kept(counter, args, kind)
  local most = args[LARGEST + kind] + (counter[GRANT] and counter[GRANT][kind] or 0)
  if kind == 1 and args[MAX_DELAY] > 0 then
    local periods_refill, _, refilled = drain(0, args[MAX_DELAY], args[CAPACITY + kind], args[PERIOD])
    most = most - periods_refill + refilled + 1
  end
  return math.min(most, MAX)
end

-- Returns whether the charge fits, and whether the counter was adjusted to new limits.
local function check(counter, args, other_slots)
  local rates_changed, forgiven = advance(counter, args, now), false
  local fits = args[MAX_SLOTS] < 0 or #counter[SLOTS] / RECORD + other_slots < args[MAX_SLOTS]
  for kind = 1, 3 do
    local capacity, cost = args[CAPACITY + kind], args[AMOUNT + kind]
    if capacity > 0 and (kind == 1 or args[PACED] == 0) then
      local full = ZERO + capacity + counter[REFILLED + kind]
      if args[GCRA] == 1 and counter[USED + kind] > full then
        local allowed = ZERO + most_kept(counter, args, kind) + counter[REFILLED + kind]
        if counter[USED + kind] > allowed then counter[USED + kind], forgiven = allowed, true end
        -- Usage above the quota, left from a higher tier, keeps that tier's refill rate.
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
  return fits, forgiven or rates_changed
end

local function count_slots(value)
  local counter = decode(value)
  return counter and #counter[SLOTS] / RECORD or 0
end

-- Returns nothing for a value that we did not write. Otherwise returns whether the cost fits, the counter as it was
-- found, and a function to call once the whole charge is decided. That function returns the value and expiry to write,
-- or nothing.
local function charge_counter(value, previous_periods_value, shared_args, requests, upload, download)
  local counter = decode(value)
  if not counter then return end
  local other_slots = previous_periods_value and count_slots(previous_periods_value) or 0
  local found, args = describe(counter, other_slots), { unpack(shared_args, 1, NEW_SLOT) }
  args[AMOUNT + 1], args[AMOUNT + 2], args[AMOUNT + 3] = requests, upload, download
  local fits, adjusted = check(counter, args, other_slots)
  return fits, found, function(admitted)
    local spends = fits and admitted
    if spends and args[MAX_SLOTS] >= 0 then
      counter[SLOTS] = counter[SLOTS] .. args[NEW_SLOT] .. struct.pack('<d', now + SLOT_LEASE)
    end
    if spends or adjusted then return spend(counter, args, spends) end
  end
end

return charge_counter
