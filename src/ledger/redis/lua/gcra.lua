-- GCRA arithmetic on doubles: the twin of src/quota/gcra.rs. A differential test checks that the two agree.
local fmod = math.fmod

-- The quotient and remainder of a * b / c, exactly, for a < c < 2^50 and b < 2^53.
local function scale(a, b, c)
  local quotient, product = 0, a * b
  if product > MAX then
    -- Long multiplication, in digits so small that no step passes 2^53.
    local base = math.floor(2 ^ 52 / c)
    local digit = fmod(b, base)
    local high, carry = scale(a, (b - digit) / base, c)
    quotient, product = high * base, carry * base + a * digit
  end
  local remainder = fmod(product, c)
  return quotient + (product - remainder) / c, remainder
end

-- Splits `elapsed` into whole periods and a rest. Returns `used` minus the refill of the whole periods, the rest, and
-- the rest's refill as a quotient and a remainder. A result is inexact only below ZERO, where any value means empty.
local function drain(used, elapsed, capacity, period)
  local rest = fmod(elapsed, period)
  if rest < elapsed then
    local periods = (elapsed - rest) / period
    local odd = periods % 2
    local half = (periods - odd) / 2 * capacity
    used = used - half - half - odd * capacity
  end
  return used, rest, scale(rest, capacity, period)
end

-- Advances one meter to `at` by the counter's stored rate. Returns the fraction of a unit refilled, times the period.
local function advance_meter(counter, kind, at)
  local refill, used, since = counter[REFILL], counter[USED + kind], counter[SINCE + kind]
  local capacity, started = refill[RATE + kind], 0
  counter[USED + kind], counter[SINCE + kind], counter[REFILLED + kind] = ZERO, at, 0
  if capacity > 0 and used > ZERO then
    local elapsed = math.max(at - since, 0.0)
    local left, rest, refilled, remainder = drain(used, elapsed, capacity, refill[RATE_PERIOD])
    if left - refilled > ZERO then
      counter[USED + kind], counter[SINCE + kind], counter[REFILLED + kind] = left, since + (elapsed - rest), refilled
      refill[DRAINED + kind], started = refill[DRAINED + kind] + (used - left), remainder
      if refill[DRAINED + kind] <= MAX - capacity then return started end
    end
  end
  refill[BEGAN + kind], refill[DRAINED + kind], counter[SECTIONS][HISTORY + kind] = at, 0, nil
  return started
end

-- Deducts the refill up to `at`. From then on the meter follows the new rate, or none if `capacity` is 0.
local function change_rate(counter, kind, capacity, period, at)
  local refill, head_start = counter[REFILL], 0
  local started = advance_meter(counter, kind, at)
  if capacity > 0 then
    local scaled = scale(started, period, refill[RATE_PERIOD])
    head_start = (scaled - fmod(scaled, capacity)) / capacity
  end
  counter[USED + kind] = counter[USED + kind] - counter[REFILLED + kind]
  refill[DRAINED + kind] = refill[DRAINED + kind] + counter[REFILLED + kind]
  counter[SINCE + kind], counter[REFILLED + kind] = math.max(at - head_start, 1), 0
end

-- The time at which a meter is fully refilled.
local function refilled_at(used, since, capacity, period)
  local product = (used + MAX) * period
  if product <= MAX then
    return since + math.ceil(product / capacity)
  end
  -- Start just under the rounded quotient and step up to the exact one.
  local elapsed = product / capacity * (1 - 2 ^ -50)
  elapsed = elapsed - fmod(elapsed, 1)
  while since + elapsed < MAX do
    local left, _, refilled = drain(used, elapsed, capacity, period)
    if left - refilled <= ZERO then break end
    elapsed = elapsed + 1
  end
  return since + elapsed
end

-- For a counter that has no rates of its own: a new one, a window, or one written in format 1.
local function assume_rates(counter, args)
  local since1, since2, since3 = unpack(counter, SINCE + 1, SINCE + 3)
  local capacity1, capacity2, capacity3 = unpack(args, CAPACITY + 1, CAPACITY + 3)
  counter[REFILL] = { capacity1, capacity2, capacity3, since1, since2, since3, 0, 0, 0, args[PERIOD] }
  counter[SECTIONS] = counter[SECTIONS] or {}
end
