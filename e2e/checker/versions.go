// This file has the model of a key with versions.

package main

import (
	"strings"

	"github.com/anishathalye/porcupine"
)

// marker starts the name of every delete marker. Alone, it names a marker whose DELETE got no answer, and so no id.
const marker = "marker"

// versionsOperation acts on a key that holds a list of versions, newest first. An object's name is its ETag, which no
// other version of the key has. A name has no space. The state is the names, joined by spaces.
type versionsOperation struct {
	request
	// Kind is one of:
	//   - "add" makes Version the latest.
	//   - "remove" removes Version, if the key has it.
	//   - "has" is done if the key has Version, and is refused otherwise.
	//   - "latest" saw Version as the latest, or an empty one if the key had none.
	//   - "current" only checks Expects.
	//   - "list" saw exactly Versions.
	Kind     string
	Version  string
	Versions []string
	// Expects is the current object that the operation needs. It is empty for none, as under a delete marker.
	Expects *string
}

func isMarker(name string) bool { return strings.HasPrefix(name, marker) }

func without(names []string, unwanted string) (kept []string) {
	for _, name := range names {
		if name != unwanted {
			kept = append(kept, name)
		}
	}
	return kept
}

func stepVersions(state, input, _ interface{}) (bool, interface{}) {
	op := input.(versionsOperation)
	names := strings.Fields(state.(string))
	latest, _, _ := strings.Cut(state.(string), " ")
	current := latest
	if isMarker(latest) {
		current = ""
	}
	if op.Expects != nil && *op.Expects != current {
		return op.allows(false), state
	}
	holds := true
	switch op.Kind {
	case "add":
		state = strings.Join(append([]string{op.Version}, names...), " ")
	case "remove":
		state = strings.Join(without(names, op.Version), " ")
	case "has":
		holds = len(without(names, op.Version)) < len(names)
	case "latest":
		holds = op.Version == latest
	case "list":
		holds = strings.Join(op.Versions, " ") == state
	case "current":
	default:
		panic("unknown kind of operation: " + op.Kind)
	}
	return op.allows(holds), state
}

var versions = porcupine.Model{
	Init:              func() interface{} { return "" },
	Step:              stepVersions,
	DescribeOperation: describe,
}

// withNamelessMarkers takes the id from each marker that no answer to a DELETE has named. Any DELETE of unknown outcome
// can then have added it.
func withNamelessMarkers(operations []versionsOperation) (renamed []versionsOperation) {
	added := map[string]bool{}
	for _, op := range operations {
		if op.Kind == "add" {
			added[op.Version] = true
		}
	}
	rename := func(name string) string {
		if isMarker(name) && !added[name] {
			return marker
		}
		return name
	}
	for _, op := range operations {
		listed := op.Versions
		op.Version, op.Versions = rename(op.Version), nil
		for _, name := range listed {
			op.Versions = append(op.Versions, rename(name))
		}
		renamed = append(renamed, op)
	}
	return renamed
}

// withoutUnseenVersions leaves out the additions of unknown outcome whose versions nobody saw.
func withoutUnseenVersions(operations []versionsOperation) (kept []versionsOperation) {
	seen := map[string]bool{}
	for _, op := range operations {
		if op.Kind != "add" {
			seen[op.Version] = true
		}
		if op.Expects != nil {
			seen[*op.Expects] = true
		}
		for _, name := range op.Versions {
			seen[name] = true
		}
	}
	for _, op := range operations {
		if op.Outcome != "unknown" || op.Kind != "add" || seen[op.Version] {
			kept = append(kept, op)
		}
	}
	return kept
}
