-- Extends the slots of one key whose ids are in ARGV[1]. A slot that is gone stays gone: its release
-- may have overtaken this call.
local counter = decode(read(KEYS[1]))
if not counter then return redis.error_reply(FOREIGN .. KEYS[1]) end

local held = {}
for at = 1, #ARGV[1], 8 do
  held[string.sub(ARGV[1], at, at + 7)] = true
end
local slots, others, renewed, lapses = counter[SLOTS], {}, {}, struct.pack('<d', now + SLOT_LEASE)
for at = 1, #slots, RECORD do
  local id = string.sub(slots, at, at + 7)
  if held[id] then
    renewed[#renewed + 1] = id .. lapses
  else
    others[#others + 1] = string.sub(slots, at, at + RECORD - 1)
  end
end
counter[SLOTS] = table.concat(others) .. table.concat(renewed)
write(KEYS[1], encode(counter))
return ''
