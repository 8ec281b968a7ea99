-- Append to audit chains, each only if it still ends where the caller saw it end.
local format_key, index_key = unpack(KEYS, 1, 2) -- Then a key for each append.
local FORMAT, appends = unpack(cjson.decode(ARGV[1]))

local format = redis.call('GET', format_key)
if format and format ~= tostring(FORMAT) then return redis.error_reply('FORMAT ' .. format) end

local results = {}
for index, append in ipairs(appends) do
  local chain, after, texts, floor = unpack(append)
  local key = KEYS[2 + index]
  if tonumber(redis.call('ZREVRANGE', key, 0, 0, 'WITHSCORES')[2] or 0) == after then
    -- A full server judges only a script's first write. So it takes a trim, if that makes room for what it adds.
    local below = string.format('(%.0f', floor)
    if redis.call('ZCOUNT', key, '-inf', below) >= #texts then redis.call('ZREMRANGEBYSCORE', key, '-inf', below) end
    for offset, text in ipairs(texts) do redis.call('ZADD', key, string.format('%.0f', after + offset), text) end
    redis.call('ZREMRANGEBYSCORE', key, '-inf', below)
    redis.call('SADD', index_key, chain)
    results[index] = 1
  else
    results[index] = redis.call('ZSCORE', key, texts[#texts]) and 1 or 0
  end
end
return results
