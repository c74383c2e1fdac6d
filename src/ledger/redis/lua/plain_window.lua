-- A fast path with the same result as check.lua, for the usual charge: on a window without `max_concurrent`, whose key
-- is missing or holds only the head of a running window.
--
-- Returns whether the cost fits, the value with the cost added, and its expiry, or false if the expiry is unchanged.
-- Returns nothing for any other value, which is then left to check.lua.
local function charge_plain_window(value, args, requests, upload, download)
  local old_expiry, used1, used2, used3, since = 0, ZERO, ZERO, ZERO, now
  local period = args[PERIOD]
  if value then
    if #value ~= HEAD_SIZE then return end
    local version, since2, since3
    version, old_expiry, used1, used2, used3, since, since2, since3 = struct.unpack(HEAD, value)
    local is_running = version == 1 and now < old_expiry and since > 0 and since <= now and now < since + period
    if not (is_running and since == since2 and since == since3) then return end
  end

  local sum1, sum2, sum3 = used1 + requests, used2 + upload, used3 + download
  -- Sums that have to be capped, and counters with nothing spent, are rare, so they are left to check.lua too.
  if not (used1 >= ZERO and used2 >= ZERO and used3 >= ZERO and sum1 <= 0 and sum2 <= 0 and sum3 <= 0) then return end
  local capacity1, capacity2, capacity3 = args[CAPACITY + 1], args[CAPACITY + 2], args[CAPACITY + 3]
  if requests > 0 and capacity1 > 0 and sum1 > ZERO + capacity1
    or upload > 0 and capacity2 > 0 and sum2 > ZERO + capacity2
    or download > 0 and capacity3 > 0 and sum3 > ZERO + capacity3 then
    return false
  end
  if sum1 == ZERO and sum2 == ZERO and sum3 == ZERO then return end

  local expiry = args[KEPT_UNTIL] > 0 and math.max(args[KEPT_UNTIL], now + DAY) or since + period
  -- KEEPTTL needs Redis 6, which is detected by `redis.setresp` from the same release.
  local keeps_ttl = expiry == old_expiry and redis.setresp
  return true, struct.pack(HEAD, 1, expiry, sum1, sum2, sum3, since, since, since), not keeps_ttl and expiry
end

