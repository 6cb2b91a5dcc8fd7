-- As for a list. Among many cases Postgres would also plan each search anew, and come to the same plan every time.
BEGIN; SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan
