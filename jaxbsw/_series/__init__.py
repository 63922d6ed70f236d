"""What `denoise` and `variance_by_scale` share: a noisy series as read, its sites, its repeats and its ties."""
