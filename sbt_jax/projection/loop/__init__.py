"""Stock, monitoring and procedure together, over many replicates."""
