"""What can be checked of the Triton kernels without a GPU, and the report that a user with one can make."""
