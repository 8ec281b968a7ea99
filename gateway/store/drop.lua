-- Remove a page of usage or a chain, and its name from their index. A full server would refuse a transaction.
local key, index_key = unpack(KEYS)
local name, is_chain = unpack(cjson.decode(ARGV[1]))

if not is_chain then redis.call('HDEL', key, '=', '#') end
local count = redis.call(is_chain and 'ZCARD' or 'HLEN', key)
redis.call('UNLINK', key)
redis.call(is_chain and 'SREM' or 'ZREM', index_key, name)
return count
