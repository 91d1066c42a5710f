"""Settings and a source in, a plan out: everything automatic is decided here, once."""
