package config

// Download says how a service's downloads reach their CDF.
type Download struct{}
