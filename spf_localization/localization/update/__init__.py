"""Update stage: where the prior map puts the robot."""
