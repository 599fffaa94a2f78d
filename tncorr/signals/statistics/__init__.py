"""The whole statistics of an integrated signal, from one tilted generator.

The signal is a weighted sum of detectors' records, I = Σ_d w_d I_d, and its integral is
Q = ∫₀ᵀ I dt. The generating function of Q is the trace of a state that evolves under the
Lindbladian 𝓛 plus a tilt, which depends on the counting field j:

    Z(j) = ⟨exp(jQ)⟩ = exp(b(j) T) tr ρ_j(T),    dρ_j/dt = (𝓛 + Σ_k a_k(j) C_k) ρ_j.

The C_k are the detectors' insertions. `tilt.py` gives their coefficients a_k, and the scalar b that
holds white noise, offsets and dark counts. `integral.py` checks what the user asks for, and
`engines/tilted.py` evolves ρ_j. Each quantity is one choice of j:

    generating.py      j real                           log Z(j)
    schedule.py        j(t) real                        log ⟨exp ∫ j(t) I(t) dt⟩
    cumulants.py       j a power series                 log Z = Σ_n κ_n jⁿ / n!
    counting.py        j = iθ                           Z = Σ_n P(n) exp(inθ)
    counting.py        j → −∞                           no click, and so the waiting times
    polyspectrum.py    j(t) = Σ_k ε_k exp(iω_k t)       the term in ε₀ε₁⋯ of log Z, per unit time

Without a duration, T → ∞ and a quantity is the "growth" of log Z per unit time. Since 𝓛 conserves
the trace, that is b + Σ_k a_k tr[C_k ρ_j] in the state of unit trace that ρ_j settles in.

Each public function checks its arguments, and hands `Measurement.converge` a function from an
engine to an `Estimate`. That function is called several times, on ever more accurate engines.
"""
