-- The tier that a client was last seen in. The value is the day, a colon and the tier's name, so that it is
-- written once a day and not by every request. Without a tier there is no key.
local SEEN_FOR = 40 * DAY

-- `argument` is a 't' and the tier's name.
local function last_seen_value(argument)
  return #argument > 1 and string.format('%d:', math.floor(now / DAY)) .. string.sub(argument, 2)
end

