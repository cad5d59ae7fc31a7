// Package rescue turns a panic into an error. CometBFT's libraries panic when a disk
// or the application fails, and the node should stop with a message instead.
package rescue

import (
	"fmt"
)

// Do runs action, and names what it was doing in any error or panic.
func Do(doing string, action func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%s: %v", doing, cause)
		}
	}()
	if err := action(); err != nil {
		return fmt.Errorf("%s: %w", doing, err)
	}
	return nil
}
