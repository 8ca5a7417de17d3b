# docker compose up --detach --wait
# export DATABASE_URL=postgres://postgres:postgres@127.0.0.1:54329/postgres
# docker compose down --volumes
services:
  postgres:
    image: postgres:18
    command: [postgres, -c, max_connections=200, -c, max_prepared_transactions=200]
    environment:
      POSTGRES_PASSWORD: postgres
    # Docker's 64 MB can be too little for a parallel query.
    shm_size: 256mb
    ports:
      - 127.0.0.1:54329:5432
    healthcheck:
      # Over TCP, because the image first runs a server on the socket alone, to set itself up.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 1s
      retries: 60
