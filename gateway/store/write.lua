-- Write documents of several kinds, if the versions are as the caller expects.
local format_key, versions_key = unpack(KEYS, 1, 2) -- Then two keys for each kind: its documents and their tags.
local FORMAT, version, if_versions, kinds = unpack(cjson.decode(ARGV[1]))

local format = redis.call('GET', format_key)
if format and format ~= tostring(FORMAT) then return redis.error_reply('FORMAT ' .. format) end
for kind, expected in pairs(if_versions) do
  if expected ~= (redis.call('HGET', versions_key, kind) or '') then return 0 end
end

-- A full server judges only a script's first write, and allows one that removes. So it still takes a revocation.
redis.call('DEL', format_key)
redis.call('SET', format_key, FORMAT)
for index, pair in ipairs(kinds) do
  local kind, documents = unpack(pair)
  local documents_key, tags_key = KEYS[2 * index + 1], KEYS[2 * index + 2]
  for name, document in pairs(documents) do
    if document == cjson.null then
      redis.call('HDEL', documents_key, name)
      redis.call('HDEL', tags_key, name)
    else
      local text, tag = unpack(document)
      redis.call('HSET', documents_key, name, tag .. ' ' .. text)
      redis.call('HSET', tags_key, name, tag)
    end
  end
  redis.call('HSET', versions_key, kind, version)
end
return 1
