// Sends one message, receives it, and settles it, with nothing but grpc-go.
//
//	sh generate.sh && go run . -at 127.0.0.1:7400 -from sender -to central/receiver "Hello"
//
// The target is on the site itself, so that one program shows both ends. Where the site asks for TLS and tokens, set
// FAIRLEAD_CA to its ca.crt and FAIRLEAD_TOKEN to a token that may act as both adapters.
package main

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"os"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	fairlead "fairlead.example/client/gen/fairlead/v1"
)

func main() {
	at := flag.String("at", "127.0.0.1:7400", "the site's Router")
	from := flag.String("from", "", "the sending adapter")
	to := flag.String("to", "", "the target, as SITE/NAME")
	flag.Parse()
	slash := strings.LastIndex(*to, "/")
	if *from == "" || slash < 0 || flag.NArg() != 1 {
		fmt.Fprintln(os.Stderr, "usage: client [-at HOST:PORT] -from NAME -to SITE/NAME TEXT")
		os.Exit(2)
	}
	target := &fairlead.Address{Site: (*to)[:slash], Adapter: (*to)[slash+1:]}
	if err := run(*at, *from, target, flag.Arg(0)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(at, from string, target *fairlead.Address, text string) error {
	connection, err := connect(at)
	if err != nil {
		return err
	}
	defer connection.Close()
	router := fairlead.NewRouterServiceClient(connection)

	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if token := os.Getenv("FAIRLEAD_TOKEN"); token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}

	sent, err := router.Publish(ctx, &fairlead.PublishRequest{Message: &fairlead.Message{
		Source:      &fairlead.Address{Adapter: from},
		Target:      target,
		Body:        []byte(text),
		ContentType: "text/plain",
		// With a key, sending the same message again after a timeout stores nothing new.
		IdempotencyKey: rand.Text(),
	}})
	if err != nil {
		return err
	}
	fmt.Println("sent", sent.Id)
	return receiveOne(ctx, router, target.Adapter)
}

func connect(at string) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if ca := os.Getenv("FAIRLEAD_CA"); ca != "" {
		var err error
		if transport, err = credentials.NewClientTLSFromFile(ca, ""); err != nil {
			return nil, err
		}
	}
	return grpc.NewClient(at,
		grpc.WithTransportCredentials(transport),
		// The default of 4 MiB is less than the largest message.
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(64<<20)))
}

// A real consumer leaves out the limit and the deadline, and opens the stream again when it breaks.
func receiveOne(ctx context.Context, router fairlead.RouterServiceClient, adapter string) error {
	stream, err := router.Receive(ctx, &fairlead.ReceiveRequest{Adapter: adapter, Limit: 1})
	if err != nil {
		return err
	}
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		// The first response only says that the consumer is connected.
		if len(response.Deliveries) == 0 {
			continue
		}
		delivery := response.Deliveries[0]
		message := delivery.Message
		fmt.Printf("received %s from %s/%s: %s\n", message.Id, message.Source.Site, message.Source.Adapter, message.Body)
		// Settle before the stream ends: what is unsettled then goes back to the inbox.
		settled, err := router.Settle(ctx, &fairlead.SettleRequest{
			ConsumerId:  response.ConsumerId,
			Settlements: []*fairlead.Settlement{{Tags: []uint32{delivery.Tag}, Outcome: fairlead.Outcome_OUTCOME_ACK}},
		})
		if err != nil {
			return err
		}
		if len(settled.UnknownTags) > 0 {
			return fmt.Errorf("too late to settle %s", message.Id)
		}
		fmt.Println("settled", message.Id)
		return nil
	}
}
