-- Deletes an upload if all its parts were sent with the spelling (see `UploadName`) in ARGV[1]. Replies with the time.
local upload = load_upload(MIXED)
if upload and upload.spelling == ARGV[1] then redis.call('DEL', KEYS[1]) end
return struct.pack('<d', now)
