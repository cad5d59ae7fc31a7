package statesync

import (
	"errors"
	"fmt"

	"github.com/linsbft/linsbft/internal/rpcresult/fetch"
)

// agreed returns the answer that more than half of the servers give. It is for
// what no header's hash covers.
func agreed[T any](servers []*fetch.Server, what string, ask func(*fetch.Server) (T, error), same func(a, b T) bool) (none T, _ error) {
	type answer struct {
		value T
		from  *fetch.Server
	}
	var answers []answer
	var failures error
	for _, s := range servers {
		value, err := ask(s)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", s, err))
			continue
		}
		answers = append(answers, answer{value, s})
		count := 0
		for _, other := range answers {
			if same(value, other.value) {
				count++
			} else {
				failures = errors.Join(failures, fmt.Errorf("%s and %s differ", other.from, s))
			}
		}
		if count > len(servers)/2 {
			return value, nil
		}
	}
	return none, fmt.Errorf("more than half of the rpc_servers must agree on %s: %w", what, failures)
}
