-- Every script's `args` for a counter start with the limits, as `ScriptArgs::new` writes them. Three positions in
-- a row are requests, upload and download, and are read as NAME + kind, with kind from 1 to 3.
-- CAPACITY is 0 where a kind is unlimited. AMOUNT is what to charge or to refund.
-- KEPT_UNTIL is 0 unless the counter is that of a period.
local GCRA, PERIOD, CAPACITY, REFUNDABLE, IN_FORCE_SINCE, KEPT_UNTIL, AMOUNT = 1, 2, 2, 6, 7, 8, 8
-- A period's key must be named before Redis's time is known. So a charge or a grant passes the STARTS and ENDS of the
-- period that the instance has guessed, and the script refuses it if `now` is outside them.
local STARTS, ENDS = 12, 13
-- The remaining arguments of a charge. LARGEST is the largest quota of any tier.
local PACED, SHADOW, MAX_SLOTS, DRY_RUN, LARGEST, MAX_DELAY, PLAIN, NEW_SLOT = 14, 15, 16, 17, 17, 21, 22, 23

