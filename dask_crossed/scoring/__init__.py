"""Looking new records up in level tables, for whichever estimator asks."""
