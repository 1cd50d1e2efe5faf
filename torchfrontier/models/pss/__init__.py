"""The semiparametric efficient estimators of Park, Sickles and Simar (1998, 2003)."""
