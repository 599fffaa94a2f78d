"""The ground state of a Hamiltonian, by diagonalisation or by DMRG."""
