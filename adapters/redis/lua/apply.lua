#!lua flags=allow-oom
-- Applies steps that go with no event. A full server takes them too: it takes them to empty it.
-- ARGV: the types of the keys, and the steps.

local refused = refusal(cjson.decode(ARGV[1]), {})
if refused then return refused end
apply(cjson.decode(ARGV[2]))
