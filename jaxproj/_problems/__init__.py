"""What is to be solved: objectives, optimality conditions and validity."""
