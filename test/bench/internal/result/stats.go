package result

import (
	"math"
	"slices"
)

// leastMemorySamples gives each quarter of a run two samples.
const leastMemorySamples = 8

// Median returns the middle of values, which must not be empty.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// Percentile returns the least value that percent of values do not exceed. There must be some.
func Percentile(values []float64, percent float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	rank := int(math.Ceil(percent * float64(len(sorted)) / 100))
	return sorted[max(rank, 1)-1]
}

// Growth compares memory in the last quarter of a run with the second. The
// first is left out because caches are still filling then.
func Growth(samples []MemorySample) (float64, bool) {
	if len(samples) < leastMemorySamples {
		return 0, false
	}
	mb := make([]float64, len(samples))
	for i, sample := range samples {
		mb[i] = sample.MB
	}
	quarter := len(mb) / 4
	return Median(mb[len(mb)-quarter:]) / Median(mb[quarter:2*quarter]), true
}
