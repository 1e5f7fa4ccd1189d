"""The paper's sector codebook: semidefinite relaxation and generalized Benders decomposition."""
