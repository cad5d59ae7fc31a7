// Package adoption tests the move of a live chain to LinSBFT and back, by the
// steps that its team would take. Run it with `make adoption`.
package adoption
