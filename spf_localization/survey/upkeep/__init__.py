"""What rays say of each cell: what moved during a recording, and what has changed since."""
