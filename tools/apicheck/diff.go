package main

import (
	"go/token"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
)

// breaks lists the incompatible changes between two snapshots.
//
// apidiff looks into the types of the package that it compares, and knows all
// others by name alone. It would report every type that has moved behind an alias,
// and miss every change to an internal type that users can reach. So such types
// are first declared to be in the package where users see them.
func breaks(released, current []byte) ([]string, error) {
	before, err := read(released)
	if err != nil {
		return nil, err
	}
	after, err := read(current)
	if err != nil {
		return nil, err
	}
	restoreMoved(before, after)
	hiddenBefore, hiddenAfter := before.hide(), after.hide()
	var found []string
	for _, old := range before.exported {
		name, now := strings.TrimPrefix(old.Path(), before.module+"/"), after.find(old.Path())
		if now == nil {
			found = append(found, name+": removed")
			continue
		}
		for _, t := range hiddenBefore {
			declare(t, old, t.Obj().Name())
		}
		for _, t := range hiddenAfter {
			declare(t, now, t.Obj().Name())
		}
		for _, change := range apidiff.Changes(old, now).Changes {
			if !change.Compatible {
				found = append(found, name+": "+strings.ReplaceAll(change.Message, before.module+"/", ""))
			}
		}
	}
	slices.Sort(found)
	return slices.Compact(found), nil
}

// restoreMoved puts each type that has moved to an internal package back where the release defined it.
// If two released types have become one, only the first goes back, and apidiff reports the second.
func restoreMoved(before, after *api) {
	for _, old := range before.exported {
		now := after.find(old.Path())
		if now == nil {
			continue
		}
		for _, name := range old.Scope().Names() {
			alias, isType := now.Scope().Lookup(name).(*types.TypeName)
			if !isType || defined(old.Scope().Lookup(name)) == nil {
				continue
			}
			if t, named := types.Unalias(alias.Type()).(*types.Named); named && after.internal(t.Obj().Pkg()) {
				declare(t.Origin(), now, name)
			}
		}
	}
}

// hide returns the internal types, under names that apidiff does not expect to find exported.
func (a *api) hide() (found []*types.Named) {
	for _, p := range a.all {
		for _, name := range p.Scope().Names() {
			if t := defined(p.Scope().Lookup(name)); t != nil && a.internal(t.Obj().Pkg()) {
				declare(t, p, "internal."+name)
				found = append(found, t)
			}
		}
	}
	return found
}

// defined returns the type that an object defines, or nil.
func defined(object types.Object) *types.Named {
	if name, isType := object.(*types.TypeName); isType && !name.IsAlias() {
		t, _ := name.Type().(*types.Named)
		return t
	}
	return nil
}

func declare(t *types.Named, in *types.Package, name string) {
	*t.Obj() = *types.NewTypeName(token.NoPos, in, name, t)
}
