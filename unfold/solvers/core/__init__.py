"""What every solver shares: the receivers, the subproblem, the loop and the change of basis."""
