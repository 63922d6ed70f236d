"""B-splines on a multilevel grid."""
