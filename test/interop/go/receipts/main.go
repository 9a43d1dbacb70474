// Checks and makes COSE receipts with veraison/go-cose and transparency-dev/merkle. Requests come as JSON on stdin.
package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"log"
	"os"

	"github.com/fxamacker/cbor/v2"
	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
	"github.com/veraison/go-cose"
)

const (
	vds         = int64(395)
	vdp         = int64(396)
	inclusion   = int64(-1)
	consistency = int64(-2)
)

var hasher = rfc6962.DefaultHasher

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// Both kinds of proof are two numbers and a path.
type merkleProof struct {
	_             struct{} `cbor:",toarray"`
	First, Second uint64
	Path          [][]byte
}

type request struct {
	Entries  []string
	Key      string
	Receipts [][]byte
}

func treeOf(entries []string) *testonly.Tree {
	tree := testonly.New(hasher)
	for _, entry := range entries {
		tree.AppendData([]byte(entry))
	}
	return tree
}

// Checks a receipt against a tree that was built here from the entries.
func verify(receipt []byte, tree *testonly.Tree, verifier cose.Verifier) error {
	var message cose.Sign1Message
	check(message.UnmarshalCBOR(receipt))
	if message.Payload != nil || message.Headers.Protected[vds] != int64(1) {
		log.Fatal("expected a detached payload and the vds RFC9162_SHA256")
	}
	for kind, proofs := range message.Headers.Unprotected[vdp].(map[any]any) {
		var p merkleProof
		var err error
		check(cbor.Unmarshal(proofs.([]any)[0].([]byte), &p))
		if kind == inclusion {
			message.Payload, err = proof.RootFromInclusionProof(hasher, p.Second, p.First, tree.LeafHash(p.Second), p.Path)
		} else {
			message.Payload = tree.HashAt(p.Second)
			err = proof.VerifyConsistency(hasher, p.First, p.Second, p.Path, tree.HashAt(p.First), message.Payload)
		}
		if err != nil {
			return err
		}
	}
	return message.Verify(nil, verifier)
}

func verifyAll(given request) (verdicts []string) {
	block, _ := pem.Decode([]byte(given.Key))
	verifier := must(cose.NewVerifier(cose.AlgorithmES256, must(x509.ParsePKIXPublicKey(block.Bytes))))
	tree := treeOf(given.Entries)
	for _, receipt := range given.Receipts {
		verdict := "verified"
		if err := verify(receipt, tree, verifier); err != nil {
			verdict = err.Error()
		}
		verdicts = append(verdicts, verdict)
	}
	return verdicts
}

// Makes a receipt for each leaf and each old size, with a new key and only the parameters that RFC 9942 requires.
func issue(entries []string) map[string]any {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	signer := must(cose.NewSigner(cose.AlgorithmES256, key))
	tree := treeOf(entries)
	sign := func(kind int64, p merkleProof) []byte {
		message := cose.NewSign1Message()
		message.Headers.Protected.SetAlgorithm(cose.AlgorithmES256)
		message.Headers.Protected[vds] = 1
		message.Headers.Unprotected[vdp] = map[int64][][]byte{kind: {must(cbor.Marshal(p))}}
		message.Payload = tree.Hash()
		check(message.Sign(rand.Reader, nil, signer))
		message.Payload = nil
		return must(message.MarshalCBOR())
	}
	var inclusions, consistencies [][]byte
	size := tree.Size()
	for i := range size {
		inclusions = append(inclusions, sign(inclusion, merkleProof{First: size, Second: i, Path: must(tree.InclusionProof(i, size))}))
		if i > 0 {
			consistencies = append(consistencies, sign(consistency, merkleProof{First: i, Second: size, Path: must(tree.ConsistencyProof(i, size))}))
		}
	}
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))})
	return map[string]any{"key": string(public), "inclusions": inclusions, "consistencies": consistencies}
}

func main() {
	var given request
	check(json.NewDecoder(os.Stdin).Decode(&given))
	output := json.NewEncoder(os.Stdout)
	switch os.Args[1] {
	case "verify":
		check(output.Encode(verifyAll(given)))
	case "issue":
		check(output.Encode(issue(given.Entries)))
	default:
		log.Fatal("unknown subcommand")
	}
}
