#!lua
-- Applies steps that go with no event. ARGV: the types of the keys, and the steps.

local refused = refusal(cjson.decode(ARGV[1]), {})
if refused then return refused end
apply(cjson.decode(ARGV[2]))
