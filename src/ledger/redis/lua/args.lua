-- Every script's `args` for a counter start with the limits, as `ScriptArgs::new` writes them. Three positions in
-- a row are requests, upload and download, and are read as NAME + kind, with kind from 1 to 3.
-- CAPACITY is 0 where a kind is unlimited. AMOUNT is what to charge or to refund.
-- KEPT_UNTIL is 0 unless the counter is that of a period.
local GCRA, PERIOD, CAPACITY, REFUNDABLE, IN_FORCE_SINCE, KEPT_UNTIL, AMOUNT = 1, 2, 2, 6, 7, 8, 8
-- The instance has to name a period's key before Redis tells the time. So a charge or a grant says when the period
-- that it has guessed STARTS and ENDS, and at any other time it is refused.
local STARTS, ENDS = 12, 13
-- The rest of a charge's. LARGEST is the largest quota of any tier.
local PACED, SHADOW, MAX_SLOTS, DRY_RUN, LARGEST, MAX_DELAY, PLAIN, NEW_SLOT = 14, 15, 16, 17, 17, 21, 22, 23

