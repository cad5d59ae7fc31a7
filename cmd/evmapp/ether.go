package main

import (
	"fmt"
	"math/big"
	"strings"

	"github.com/linsbft/linsbft/evmapp"
)

const etherDecimals = 18

// parseEther turns a decimal amount of ether into wei, without rounding.
func parseEther(text string) (*big.Int, error) {
	whole, fraction, _ := strings.Cut(text, ".")
	if whole == "" || strings.Trim(whole+fraction, "0123456789") != "" || len(fraction) > etherDecimals {
		return nil, fmt.Errorf("%q is not an amount of ether, such as 32 or 0.5", text)
	}
	wei, _ := new(big.Int).SetString(whole+fraction+strings.Repeat("0", etherDecimals-len(fraction)), 10)
	return wei, nil
}

func formatEther(wei *big.Int) string {
	text := new(big.Rat).SetFrac(wei, evmapp.Ether(1)).FloatString(etherDecimals)
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
}
