-- Clears what one key has spent and keeps its slots and its grant. A value that we did not write is deleted.
local counter = decode(read(KEYS[1]))
if counter then
  for kind = 1, 3 do counter[USED + kind], counter[SINCE + kind] = ZERO, 0 end
  counter[SECTIONS] = {}
  set_grant(counter, counter[GRANT])
  if not counter[GRANT] then counter[KEEP_UNTIL] = 0 end
  write(KEYS[1], encode(counter))
else
  redis.call('DEL', KEYS[1])
end
return ''
