"""Everything that the guarantee rests on, without Beam. `docs/privacy.md` has the proofs."""
