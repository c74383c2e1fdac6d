-- Refill and expiry on doubles, for charge.lua and settle.lua: the twin of `Usage::advance` and
-- `Usage::expires_at` in src/quota. A differential test holds the two to equal results.
--
-- `args` starts with the limits. CAPACITY takes a kind, and is 0 where that kind is unlimited.
local GCRA, PERIOD, CAPACITY = 1, 2, 2
local fmod = math.fmod

-- The quotient and remainder of a * b / c, exactly, for a < c < 2^50 and b < 2^53.
local function scale(a, b, c)
  local quotient, product = 0, a * b
  if product > MAX then
    -- Long multiplication, in digits so small that no step passes 2^53.
    local _, bits = math.frexp(c)
    local base = 2 ^ (52 - bits)
    local digit = fmod(b, base)
    local high, carry = scale(a, (b - digit) / base, c)
    quotient, product = high * base, carry * base + a * digit
  end
  local remainder = fmod(product, c)
  return quotient + (product - remainder) / c, remainder
end

-- Returns `used` less the refill of the whole periods in `elapsed`, the refill in the rest, and the
-- rest. A result is inexact only below ZERO, where all that matters is that it is below.
local function drain(used, elapsed, capacity, period)
  local rest = fmod(elapsed, period)
  if rest < elapsed then
    local periods = (elapsed - rest) / period
    local odd = periods % 2
    local half = (periods - odd) / 2 * capacity
    used = used - half - half - odd * capacity
  end
  return used, scale(rest, capacity, period), rest
end

local function advance(counter, args)
  local period = args[PERIOD]
  if args[GCRA] == 0 then
    local since = math.max(counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3])
    if since == 0 or now >= since + period then
      since, counter[USED + 1], counter[USED + 2], counter[USED + 3] = now, ZERO, ZERO, ZERO
    end
    counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3] = since, since, since
    return
  end
  for kind = 1, 3 do
    local capacity, used, since = args[CAPACITY + kind], counter[USED + kind], counter[SINCE + kind]
    counter[USED + kind], counter[SINCE + kind] = ZERO, now
    if capacity > 0 and used > ZERO then
      local elapsed = math.max(now - since, 0)
      local left, refilled, rest = drain(used, elapsed, capacity, period)
      if left - refilled > ZERO then
        counter[USED + kind], counter[SINCE + kind], counter[REFILLED + kind] = left, since + (elapsed - rest), refilled
      end
    end
  end
end

-- When a GCRA meter is whole again.
local function refilled_at(used, since, capacity, period)
  local product = (used + MAX) * period
  if product <= MAX then
    return since + math.ceil(product / capacity)
  end
  -- Start just under the rounded quotient and step up to the exact one.
  local elapsed = math.floor(product / capacity * (1 - 2 ^ -50))
  while since + elapsed < MAX do
    local left, refilled = drain(used, elapsed, capacity, period)
    if left - refilled <= ZERO then break end
    elapsed = elapsed + 1
  end
  return since + elapsed
end

local function save(key, counter, args)
  local keep_until = 0
  for kind = 1, 3 do
    local used, since = counter[USED + kind], counter[SINCE + kind]
    if used > ZERO then
      local period = args[PERIOD]
      local whole = args[GCRA] == 0 and since + period or refilled_at(used, since, args[CAPACITY + kind], period)
      if whole > keep_until then keep_until = whole end
    end
  end
  counter[KEEP_UNTIL] = keep_until
  store(key, counter)
end
