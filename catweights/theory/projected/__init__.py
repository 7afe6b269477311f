"""w_p and ΔΣ: the model of statistics that are binned in comoving separation."""
