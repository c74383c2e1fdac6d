-- Brings a counter up to date and spends on it: the twin of `Usage` in src/quota/usage.rs, and
-- of `History::record`.
local LONGEST_HISTORY, THINNED_HISTORY = 32, 20

local function raise_by_grant(counter, args)
  for kind = 1, 2 do
    local capacity = args[CAPACITY + kind]
    if capacity > 0 then args[CAPACITY + kind] = math.min(capacity + counter[GRANT][kind], MAX) end
  end
end

-- Returns whether the counter was stored under other rates.
local function change_rates(counter, args)
  local refill, period = counter[REFILL], args[PERIOD]
  local changed = args[GCRA] == 0 or period ~= refill[RATE_PERIOD]
  for kind = 1, 3 do
    local old, new, at = refill[RATE + kind], args[GCRA] * args[CAPACITY + kind], now
    if old ~= new or (old > 0 and period ~= refill[RATE_PERIOD]) then
      if old > 0 and new / period > old / refill[RATE_PERIOD] then
        at = math.min(math.max(args[IN_FORCE_SINCE], refill[WRITTEN_AT]), now)
      end
      change_rate(counter, kind, new, period, at)
      refill[RATE + kind], changed = new, true
    elseif args[GCRA] == 0 then
      counter[SINCE + kind] = now
    end
  end
  refill[RATE_PERIOD] = period
  if args[GCRA] == 0 then
    counter[REFILL], counter[SECTIONS][REFILL_SECTION] = false, nil
    for kind = 1, 3 do counter[SECTIONS][HISTORY + kind] = nil end
  end
  return changed
end

-- A window that has ended is replaced by one that started at `start`. Returns whether the rates changed.
-- The capacities in `args` are raised by what is granted.
local function advance(counter, args, start)
  if counter[GRANT] and args[KEPT_UNTIL] == 0 and now >= counter[GRANT][LAPSES] then set_grant(counter, false) end
  if counter[GRANT] and args[GCRA] == 1 then raise_by_grant(counter, args) end
  local changed = counter[REFILL] and change_rates(counter, args)
  if args[GCRA] == 1 then
    if not counter[REFILL] then assume_rates(counter, args) end
    for kind = 1, 3 do advance_meter(counter, kind, now) end
    return changed
  end
  local since = math.max(counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3])
  if since == 0 or now >= since + args[PERIOD] then
    if counter[GRANT] and since > 0 then set_grant(counter, false) end
    since, counter[USED + 1], counter[USED + 2], counter[USED + 3] = start, ZERO, ZERO, ZERO
  end
  counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3] = since, since, since
  if counter[GRANT] then raise_by_grant(counter, args) end
  return changed
end

local function thin_out(history, position_now)
  for doublings = 0, 59 do
    local entries, start = {}, 0
    local kept_position, kept_amount = struct.unpack('<dd', history)
    for at = RECORD + 1, #history, RECORD do
      local position, amount = struct.unpack('<dd', history, at)
      if (-position - start) * 16 <= (position_now + position) * 2 ^ doublings then
        amount = math.max(amount + kept_amount, -MAX)
      else
        entries[#entries + 1], start = struct.pack('<dd', kept_position, kept_amount), -kept_position
      end
      kept_position, kept_amount = position, amount
    end
    history = table.concat(entries) .. struct.pack('<dd', kept_position, kept_amount)
    if #entries < THINNED_HISTORY then break end
  end
  return history
end

-- Notes that a GCRA meter is about to be charged `amount`.
local function record(counter, kind, amount)
  local sections, drained = counter[SECTIONS], counter[REFILL][DRAINED + kind]
  local position, was_gcra = drained + counter[REFILLED + kind], sections[REFILL_SECTION]
  if position == 0 or (amount == 0 and was_gcra) then return end
  local history = sections[HISTORY + kind]
    or struct.pack('<dd', was_gcra and 0 or -position, -math.min(counter[USED + kind] + MAX + drained, MAX))
  local last_position, last_amount = struct.unpack('<dd', history, #history - RECORD + 1)
  if -last_position >= position then
    history, position, amount = string.sub(history, 1, -RECORD - 1), -last_position, math.min(amount - last_amount, MAX)
  elseif #history >= LONGEST_HISTORY * RECORD then
    history = thin_out(history, position)
  end
  sections[HISTORY + kind] = history .. struct.pack('<dd', -position, -amount)
end

-- Adds the amounts in `args` if `spends`, and encodes the counter either way.
local function spend(counter, args, spends)
  local keep_until, period, refill = 0, args[PERIOD], counter[REFILL]
  for kind = 1, 3 do
    local amount = spends and math.min(args[AMOUNT + kind], MAX) or 0
    local used, since, whole = counter[USED + kind], counter[SINCE + kind], 0
    if not refill then
      used, whole = math.min(used + amount, ZERO + MAX), since + period
    elseif args[CAPACITY + kind] > 0 then
      if args[REFUNDABLE] == 1 then record(counter, kind, amount) end
      used = math.min(used + amount, MAX)
      whole = refilled_at(used, since, args[CAPACITY + kind], period)
    end
    counter[USED + kind] = used
    if used > ZERO and whole > keep_until then keep_until = whole end
  end
  if refill then
    local rate1, rate2, rate3, began1, began2, began3, drained1, drained2, drained3 = unpack(refill, 1, DRAINED + 3)
    counter[SECTIONS][REFILL_SECTION] = struct.pack(
      REFILL_FORMAT, -rate1, -rate2, -rate3, -began1, -began2, -began3, -drained1, -drained2, -drained3, -period, -now, 0
    )
  end
  if counter[GRANT] then keep_until = math.max(keep_until, counter[GRANT][LAPSES]) end
  -- A period's counter is kept for at least a day after a write, in case an upload is still being charged to it.
  if keep_until > 0 and args[KEPT_UNTIL] > 0 then keep_until = math.max(args[KEPT_UNTIL], now + DAY) end
  counter[KEEP_UNTIL] = keep_until
  return encode(counter)
end
