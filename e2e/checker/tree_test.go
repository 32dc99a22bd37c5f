package main

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// parseTreeOperation reads a kind and its words. A kind that ends in "?" has an unknown outcome, and one that ends in
// "!" was refused. A piece has as many bytes as its name, and "replace" is a rename that may replace its target.
func parseTreeOperation(text string) (op treeOperation) {
	words := strings.Fields(text)
	op.Kind = strings.TrimRight(words[0], "?!")
	op.Outcome = map[string]string{"": "done", "?": "unknown", "!": "refused"}[words[0][len(op.Kind):]]
	if op.Kind == "list" {
		op.Sizes = map[string]int64{}
		for _, entry := range words[1:] {
			path, size, _ := strings.Cut(entry, "=")
			op.Sizes[path], _ = strconv.ParseInt(size, 10, 64)
		}
		return op
	}
	op.Path = words[1]
	switch op.Kind {
	case "put":
		op.Piece = words[2]
	case "append":
		op.Offset, _ = strconv.ParseInt(words[2], 10, 64)
		op.Piece = words[3]
	case "rename", "replace":
		op.Target, op.Replaces = words[2], op.Kind == "replace"
		op.Kind = "rename"
	case "read":
		op.Pieces = words[2:]
	}
	op.Bytes = int64(len(op.Piece))
	return op
}

// judgeTree judges turns that are separated by ";". The operations of one turn overlap, and are separated by "&".
func judgeTree(t *testing.T, text string) error {
	var operations []treeOperation
	for at, turn := range strings.Split(text, ";") {
		for _, step := range strings.Split(turn, "&") {
			op := parseTreeOperation(step)
			op.Key, op.Called, op.Answered = "tree", int64(2*at), int64(2*at+1)
			operations = append(operations, op)
		}
	}
	return history{Trees: operations}.check(filepath.Join(t.TempDir(), "picture.html"))
}

func expectVerdicts(t *testing.T, verdicts map[string]bool) {
	for text, isLinearizable := range verdicts {
		err := judgeTree(t, text)
		if (err == nil) != isLinearizable || err != nil && !strings.Contains(err.Error(), "not linearizable") {
			t.Errorf("%s: the verdict is %v", text, err)
		}
	}
}

func TestAnAppendIsNeverLostOrRepeated(t *testing.T) {
	expectVerdicts(t, map[string]bool{
		"append f 0 x; append f 1 yy; read f x yy; list f=3": true,
		"put f x; append f 1 y; read f x":                    false,
		"put f x; append f 1 y; list f=1":                    false,
		"put f x; append f 1 y; read f y":                    false,
		"put f x; append f 1 y; read f x y y":                false,
		"put f x; append f 1 y; replace f g; read g x":       false,
		"put f x; append f 1 y & replace f g; read g x y":    true,
		"put f x; append f 1 y & replace f g; read g x":      false,
		"put f x; append! f 1 y & replace f g; read g x":     true,
		"put f x; append? f 1 y; read f x; read f x y":       true,
		"put f x; append? f 1 y; read f x y; read f x":       false,
	})
}

func TestOfTwoAppendsAtOneOffsetExactlyOneWins(t *testing.T) {
	expectVerdicts(t, map[string]bool{
		"put f x; append f 1 y & append! f 1 z; read f x y":  true,
		"put f x; append f 1 y & append! f 1 z; read f x z":  false,
		"put f x; append f 1 y & append f 1 z":               false,
		"append f 0 y & append f 0 z":                        false,
		"put f x; append! f 1 y & append! f 1 z":             false,
		"put f x; append? f 1 y & append! f 1 z; read f x y": true,
		"put f x; append? f 1 y & append f 1 z; read f x y":  false,
		"put f x; append f 2 y":                              false,
	})
}

func TestARenameIsNeverSeenHalfDone(t *testing.T) {
	const filled = "put a/0 x; put a/1 yy; "
	expectVerdicts(t, map[string]bool{
		"put f x; rename f g & list f=1 & list g=1":                  true,
		"put f x; rename f g & list f=1 g=1":                         false,
		"put f x; rename f g & list":                                 false,
		"put f x; rename? f g; read g x; read f x":                   false,
		"put f x; rename? f g; read f; read g":                       false,
		"put f x; rename f g & rename f h":                           false,
		"put f x; put g y; rename f g":                               false,
		"put f x; put g y; rename! f g; replace f g; read g x":       true,
		"put f x; replace! f g":                                      false,
		filled + "rename a/ b/ & list a/0=1 a/1=2; list b/0=1 b/1=2": true,
		filled + "rename a/ b/ & list b/0=1 a/1=2":                   false,
		filled + "rename? a/ b/; read b/0 x; read a/1 yy":            false,
		filled + "rename? a/ b/; read a/1 yy; read b/0 x":            true,
		filled + "put b/2 z; rename a/ b/":                           false,
		filled + "rename a/ b/ & put a/2 z; list b/0=1 b/1=2":        false,
		filled + "rename a/ b/ & put a/2 z; read a/2; read b/2 z":    true,
		filled + "remove a/ & list a/1=2":                            false,
		filled + "put ab z; remove a/; remove! a/; list ab=1":        true,
		filled + "delete a/0; delete a/1; rename! a/ b/":             true,
	})
}

// The clients leave a tree at most six writes of unknown outcome. A wrong history is the worst case, because the search
// must then try every order of them.
func TestTheMostUnknownOutcomesThatATreeCanHaveAreStillJudged(t *testing.T) {
	text := "put a/0 x; append? a/0 1 y & append? a/0 1 zz & rename? a/ b/ & replace? a/0 a/1 & put? a/0 w & remove? b/"
	for turn := 0; turn < 20; turn++ {
		text += fmt.Sprintf("; put c/0 p%d & delete c/1 & read d/0", turn)
	}
	expectVerdicts(t, map[string]bool{text + "; read b/1 x zz": true, text + "; read b/1 x y zz": false})
}
