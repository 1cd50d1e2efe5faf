"""The non-linear state-space frontier by sequential quadrature (Emvalomatis 2009, ch. 3).

    rᵢₜ = −u(sᵢₜ) + vᵢₜ,    sᵢₜ = δᵢₜ + ρsᵢ,ₜ₋₁ + wᵢₜ,    v ~ N(0, σ_v²),    w ~ N(0, σ_w²)

`rows` lays a panel out, `process` states the model, `gaussian` approximates it by a linear one, `rules` place nodes
by that approximation, and `filtering` integrates over them.
"""
