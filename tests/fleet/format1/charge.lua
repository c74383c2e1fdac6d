-- The charge script of the release that knows only format 1, to stand in for such an instance. Never edit it.
local time = redis.call('TIME')
local now, ttl_margin = time[1] * 1000000 + time[2], 1
local MAX = 9007199254740991
local ZERO = -MAX
local VERSION, KEEP_UNTIL, USED, SINCE, SLOTS, REFILLED = 1, 2, 2, 5, 9, 9
local HEAD, HEAD_SIZE = '<Bddddddd', 57
local SLOT_SIZE, SLOT_LEASE = 16, 12000000
local function load(key)
  local value = redis.pcall('GET', key)
  if not value then
    return { 1, 0, ZERO, ZERO, ZERO, 0, 0, 0, '', 0, 0, 0 }
  elseif type(value) == 'table' then
    if string.find(value.err, 'WRONGTYPE', 1, true) then return nil end
    error(value)
  elseif #value < HEAD_SIZE or (#value - HEAD_SIZE) % SLOT_SIZE ~= 0 then
    return nil
  end
  local version, keep_until, used1, used2, used3, since1, since2, since3 = struct.unpack(HEAD, value)
  local counter = { version, keep_until, used1, used2, used3, since1, since2, since3, '', 0, 0, 0 }
  if counter[VERSION] ~= 1 then return nil end
  for kind = 1, 3 do
    local used, since = counter[USED + kind], counter[SINCE + kind]
    if not (used >= ZERO and used <= MAX and since >= 0 and since <= MAX) then return nil end
    if not (now < keep_until) then
      counter[USED + kind], counter[SINCE + kind] = ZERO, 0
    end
  end
  for at = HEAD_SIZE + 1, #value, SLOT_SIZE do
    if now < struct.unpack('<d', value, at + 8) then
      counter[SLOTS] = string.sub(value, at)
      break
    end
  end
  return counter
end
local function store(key, counter)
  local slots, last = counter[SLOTS], counter[KEEP_UNTIL]
  if slots ~= '' then
    last = math.max(last, (struct.unpack('<d', slots, #slots - 7)))
  end
  if last > now then
    local ttl = string.format('%d', math.ceil((math.min(last, MAX) - now) / 1000) + ttl_margin)
    redis.call('SET', key, struct.pack(HEAD, unpack(counter, 1, SINCE + 3)) .. slots, 'PX', ttl)
  else
    redis.call('DEL', key)
  end
end
local function describe(counter)
  return struct.pack('<ddddddd', #counter[SLOTS] / SLOT_SIZE, unpack(counter, USED + 1, SINCE + 3))
end
local FOREIGN = 'NOTACOUNTER '
local GCRA, PERIOD, CAPACITY = 1, 2, 2
local fmod = math.fmod
local function scale(a, b, c)
  local quotient, product = 0, a * b
  if product > MAX then
    local _, bits = math.frexp(c)
    local base = 2 ^ (52 - bits)
    local digit = fmod(b, base)
    local high, carry = scale(a, (b - digit) / base, c)
    quotient, product = high * base, carry * base + a * digit
  end
  local remainder = fmod(product, c)
  return quotient + (product - remainder) / c, remainder
end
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
local function advance(counter, terms)
  local period = terms[PERIOD]
  if terms[GCRA] == 0 then
    local since = math.max(counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3])
    if since == 0 or now >= since + period then
      since, counter[USED + 1], counter[USED + 2], counter[USED + 3] = now, ZERO, ZERO, ZERO
    end
    counter[SINCE + 1], counter[SINCE + 2], counter[SINCE + 3] = since, since, since
    return
  end
  for kind = 1, 3 do
    local capacity, used, since = terms[CAPACITY + kind], counter[USED + kind], counter[SINCE + kind]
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
local function refilled_at(used, since, capacity, period)
  local product = (used + MAX) * period
  if product <= MAX then
    return since + math.ceil(product / capacity)
  end
  local elapsed = math.floor(product / capacity * (1 - 2 ^ -50))
  while since + elapsed < MAX do
    local left, refilled = drain(used, elapsed, capacity, period)
    if left - refilled <= ZERO then break end
    elapsed = elapsed + 1
  end
  return since + elapsed
end
local function save(key, counter, terms)
  local keep_until = 0
  for kind = 1, 3 do
    local used, since = counter[USED + kind], counter[SINCE + kind]
    if used > ZERO then
      local period = terms[PERIOD]
      local whole = terms[GCRA] == 0 and since + period or refilled_at(used, since, terms[CAPACITY + kind], period)
      if whole > keep_until then keep_until = whole end
    end
  end
  counter[KEEP_UNTIL] = keep_until
  store(key, counter)
end
local COST, PACED, SHADOW, MAX_SLOTS, DRY_RUN, CEILING, SLOT_ID = 5, 9, 10, 11, 12, 12, 16
local admitted, found, pending = 1, '', {}
for index = 1, #KEYS do
  local counter = load(KEYS[index])
  if not counter then return redis.error_reply(FOREIGN .. KEYS[index]) end
  found = found .. describe(counter)
  local terms = { struct.unpack('<dddddddddddddddc8', ARGV[index]) }
  advance(counter, terms)
  local fits, forgiven = terms[MAX_SLOTS] < 0 or #counter[SLOTS] / SLOT_SIZE < terms[MAX_SLOTS], false
  for kind = 1, 3 do
    local capacity, cost = terms[CAPACITY + kind], terms[COST + kind]
    if capacity > 0 and (kind == 1 or terms[PACED] == 0) then
      local full = ZERO + capacity + counter[REFILLED + kind]
      if terms[GCRA] == 1 and counter[USED + kind] > full then
        local allowed = ZERO + math.max(capacity, terms[CEILING + kind]) + counter[REFILLED + kind]
        if counter[USED + kind] > allowed then counter[USED + kind], forgiven = allowed, true end
      end
      if cost > 0 and (cost > capacity or counter[USED + kind] > full - cost) then fits = false end
    end
  end
  if not fits and terms[SHADOW] == 0 then admitted = 0 end
  if terms[DRY_RUN] == 0 then pending[index] = { counter, terms, fits, forgiven } end
end
for index = 1, #pending do
  local counter, terms, fits, forgiven = unpack(pending[index])
  if fits and admitted == 1 then
    for kind = 1, 3 do
      local cost = terms[COST + kind]
      if terms[GCRA] == 0 then
        counter[USED + kind] = math.min(counter[USED + kind] + cost, ZERO + MAX)
      elseif terms[CAPACITY + kind] > 0 then
        counter[USED + kind] = math.min(counter[USED + kind] + math.min(cost, MAX), MAX)
      end
    end
    if terms[MAX_SLOTS] >= 0 then
      counter[SLOTS] = counter[SLOTS] .. terms[SLOT_ID] .. struct.pack('<d', now + SLOT_LEASE)
    end
    save(KEYS[index], counter, terms)
  elseif forgiven then
    save(KEYS[index], counter, terms)
  end
end
return struct.pack('<dd', now, admitted) .. found
