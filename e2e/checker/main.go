// Command checker judges whether the history of a fault campaign is linearizable, key by key and tree by tree.
package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

const limitForOneKey = time.Minute

// request has the fields that the operations of all models have.
type request struct {
	Key      string
	Outcome  string
	Called   int64
	Answered int64
}

func (r request) common() request { return r }

// allows tells whether the request could have had its outcome, given whether its condition held.
func (r request) allows(holds bool) bool {
	return r.Outcome == "unknown" || holds == (r.Outcome == "done")
}

// end is the latest time at which the request can take effect.
func (r request) end() int64 {
	if r.Outcome == "unknown" {
		// Taking effect after everything else is the same as never.
		return math.MaxInt64
	}
	return r.Answered
}

type operation interface{ common() request }

type history struct {
	Registers []registerOperation
	Versions  []versionsOperation
	Trees     []treeOperation
}

func describe(input, _ interface{}) string {
	text, _ := json.Marshal(input)
	return string(text)
}

func byKey[T operation](operations []T) map[string][]T {
	groups := map[string][]T{}
	for _, op := range operations {
		groups[op.common().Key] = append(groups[op.common().Key], op)
	}
	return groups
}

func timed[T operation](operations []T) (all []porcupine.Operation) {
	for _, op := range operations {
		all = append(all, porcupine.Operation{Input: op, Call: op.common().Called, Return: op.common().end()})
	}
	return all
}

// judge checks the operations of one key, and draws them in the file `picture` if they are not linearizable. `likely`
// is the same history without some writes of unknown outcome. Those may never have happened, so a history that is
// linearizable without them is also linearizable with them, and is much quicker to judge.
func judge[T operation](model porcupine.Model, all, likely []T, picture string) error {
	if porcupine.CheckOperationsTimeout(model, timed(likely), limitForOneKey) == porcupine.Ok {
		return nil
	}
	key := all[0].common().Key
	switch verdict, attempts := porcupine.CheckOperationsVerbose(model, timed(all), limitForOneKey); verdict {
	case porcupine.Unknown:
		return fmt.Errorf("the history of %s is too hard to judge", key)
	case porcupine.Illegal:
		if err := porcupine.VisualizePath(model, attempts, picture); err != nil {
			return err
		}
		return fmt.Errorf("the history of %s is not linearizable; see %s", key, picture)
	}
	return nil
}

func (h history) check(picture string) error {
	for _, operations := range byKey(h.Registers) {
		if err := judge(register, operations, withoutUnseenValues(operations), picture); err != nil {
			return err
		}
	}
	for _, operations := range byKey(h.Versions) {
		operations = withNamelessMarkers(operations)
		if err := judge(versions, operations, withoutUnseenVersions(operations), picture); err != nil {
			return err
		}
	}
	for _, operations := range byKey(h.Trees) {
		if err := judge(tree, operations, withoutUnknownOutcomes(operations), picture); err != nil {
			return err
		}
	}
	return nil
}

func checkFile(file string) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	var recorded history
	if err := json.Unmarshal(text, &recorded); err != nil {
		return err
	}
	return recorded.check(file + ".html")
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: checker HISTORY.json")
		os.Exit(2)
	}
	if err := checkFile(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
