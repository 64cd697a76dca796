"""Arrays in, arrays out: the two engines, model selection and Fisher errors."""
