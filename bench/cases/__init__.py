"""What is measured: each case holds its inputs, our call, its peers, and the check of their answers."""
