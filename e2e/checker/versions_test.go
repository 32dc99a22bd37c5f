package main

import (
	"path/filepath"
	"strings"
	"testing"
)

// inTurn parses operations that follow each other. Each is a kind and its names. A kind that ends in "?" has an unknown
// outcome, and one that ends in "!" was refused. A name after "=" is the expected current object.
func inTurn(text string) (operations []versionsOperation) {
	for at, step := range strings.Split(text, ";") {
		step, expects, isConditional := strings.Cut(step, "=")
		words := strings.Fields(step)
		op := versionsOperation{Kind: strings.TrimRight(words[0], "?!")}
		outcome := map[string]string{"": "done", "?": "unknown", "!": "refused"}[words[0][len(op.Kind):]]
		op.request = request{Key: "key", Outcome: outcome, Called: int64(2 * at), Answered: int64(2*at + 1)}
		if op.Kind == "list" {
			op.Versions = words[1:]
		} else {
			op.Version = strings.Join(words[1:], "")
		}
		if isConditional {
			op.Expects = &expects
		}
		operations = append(operations, op)
	}
	return operations
}

func TestOnlyHistoriesThatAListOfVersionsCanHaveAreAccepted(t *testing.T) {
	for text, isLinearizable := range map[string]bool{
		"latest; add a; add b; list b a; latest b":                   true,
		"add a; add b; list a b":                                     false,
		"add a; add b; list b":                                       false,
		"add a; list a a":                                            false,
		"add a; add b; remove b; latest a; current =a; has! b":       true,
		"add a; add b; remove b; latest b":                           false,
		"add a; add b; remove b; current =":                          false,
		"add a; remove a; has a":                                     false,
		"add a; add b; has! a":                                       false,
		"add a; add marker-1; current =; add b =; list b marker-1 a": true,
		"add a; add marker-1; add b =a":                              false,
		"add a; add marker-1; add! b =":                              false,
		"add a; add marker-1; remove marker-1; add b =a":             true,
		"add a; add? marker; latest a; list marker-7 a":              true,
		"add a; add? marker; list marker-7 marker-8 a":               false,
		"add a; latest marker-7":                                     false,
		"add a; add? marker; add! b =a":                              true,
		"add? a; add b; list b; list a b":                            true,
		"add? a; add b; list b; list b a":                            false,
		"add a; remove? a; has a; list":                              true,
		"add a; remove? a; list; has a":                              false,
	} {
		err := history{Versions: inTurn(text)}.check(filepath.Join(t.TempDir(), "picture.html"))
		if (err == nil) != isLinearizable {
			t.Errorf("%s: the verdict is %v", text, err)
		}
	}
}
