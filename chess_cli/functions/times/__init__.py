"""f(M) V for a few vectors V, with no f(M) formed: the option --times."""
