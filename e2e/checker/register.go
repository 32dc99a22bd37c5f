// This file has the model of a key without versions.

package main

import "github.com/anishathalye/porcupine"

// registerOperation acts on a key that holds a number, which is zero while the key does not exist. Copies can write the
// same number more than once.
type registerOperation struct {
	request
	Expects *uint64
	Writes  *uint64
}

func stepRegister(state, input, _ interface{}) (bool, interface{}) {
	op := input.(registerOperation)
	holds := op.Expects == nil || *op.Expects == state.(uint64)
	if holds && op.Writes != nil {
		state = *op.Writes
	}
	return op.allows(holds), state
}

var register = porcupine.Model{
	Init:              func() interface{} { return uint64(0) },
	Step:              stepRegister,
	DescribeOperation: describe,
}

// withoutUnseenValues leaves out the writes of unknown outcome whose values nobody saw.
func withoutUnseenValues(operations []registerOperation) (kept []registerOperation) {
	seen := map[uint64]bool{}
	for _, op := range operations {
		if op.Expects != nil {
			seen[*op.Expects] = true
		}
	}
	for _, op := range operations {
		if op.Outcome != "unknown" || seen[*op.Writes] {
			kept = append(kept, op)
		}
	}
	return kept
}
