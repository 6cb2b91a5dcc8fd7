-- Autovacuum never analyzes a table as small as `installations`, so the planner takes it for hundreds of rows, and
-- compiling the plan can then take far longer than running it.
BEGIN; SET LOCAL jit = off
